import pytest

import jilc
from jilc.signals import write_signals
from tests import cases


@pytest.fixture
def rig(cli):
    jilc.save("learner.json", jilc.AdaptiveILC())
    write_signals("reference.csv", {"time": cases.TIME, "r": cases.REFERENCE})
    assert cli("rig", "start", "rig", "--learner", "learner.json", "--reference", "reference.csv").code == 0
    return lambda command, *rest: cli("rig", command, "rig", *rest)
