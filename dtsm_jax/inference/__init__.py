"""The engine. It sees log densities and indicators, and knows no model."""
