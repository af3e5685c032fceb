import pytest

from experiments import shows
from experiments.runner import CONFIGS, load_config


def test_a_show_costs_what_its_legs_do_and_keeps_its_rules(tmp_path):
    config = load_config(shows.Config, CONFIGS / "shows.yaml", small=True)
    whole = shows.run(config, tmp_path)
    legs = whole.pop(1)
    assert whole[0]["energy"] == pytest.approx(legs["energy"], rel=0.02)
    assert all(each["feasible"] and each["least_slack"] > -1e-3 for each in whole)
    assert max(each["worst_miss"] for each in whole) < 1e-4
