"""Damage to a stored fit is named."""

import json

import pytest

import jilc


@pytest.mark.parametrize(
    ("version", "damage", "cause"),
    [
        (4, lambda plant: plant["structures"].pop(), "an entry for each output"),
        (4, lambda plant: plant["structures"][0].update(paths=[[2, 0]]), "'paths'"),
        (4, lambda plant: plant["structures"][0].update(order=3), "does not match"),
        (4, lambda plant: plant["params"].pop("before"), "'before' is missing"),
        (5, lambda plant: plant.update(memory=9), "'memory' must be below"),
        (5, lambda plant: plant["params"].pop("reach"), "'reach' is missing"),
        (5, lambda plant: plant["params"].pop("weights"), "does not match"),
    ],
)
def test_damage_is_named(fixtures, tmp_path, version, damage, cause):
    document = json.loads((fixtures / f"fit_v{version}.json").read_text())
    damage(document["plant"])
    (tmp_path / "plant.json").write_text(json.dumps(document))
    with pytest.raises(jilc.InputError, match=cause):
        jilc.load(tmp_path / "plant.json")
