"""The part of a panel that a model takes by default, and the doubts that go with it."""

import json
import pickle

import dtsm_jax as dtsm
from dtsm_jax.data.appending import appended
from dtsm_jax.estimation.learning import training_model
from dtsm_jax.storage.models import put_together, take_apart
from tests.data.test_read_forms import made_up


def test_doubts_go_wherever_the_panel_goes():
    panel = dtsm.YieldPanel(made_up(), notes=["Plain."], doubts=["In doubt."])
    assert panel.notes == ("Plain.", "In doubt.")
    model = dtsm.JSZ(panel)
    trained = training_model(model, "2000-12").panel
    groups, plain = take_apart(model)
    stored = json.loads(json.dumps(plain))
    loaded = put_together(groups, stored)
    copies = [
        panel.select([12, 60]),
        dtsm.read_yields(panel, start="2000"),
        pickle.loads(pickle.dumps(panel)),
    ]
    for each in (*copies, model.panel, trained, appended(trained, panel), loaded.panel, loaded.full_panel):
        assert each.doubts == ("In doubt.",)
