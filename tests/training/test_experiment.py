from experiments.runner import execute


def test_the_small_run_scores_every_model_before_and_after(tmp_path):
    numbers = execute("trainers", small=True, out=tmp_path)
    left = {(row["config"], row["model"]): row["distance_left_%"] for row in numbers["rows"]}
    assert left["generator", "untrained"] == 100
    assert left["feedback", "ts.steer"] < left["feedback", "untrained"] / 2
    assert left["generator", "trained"] != 100
    assert numbers["alone_against_together"] < 0.01
    assert (tmp_path / "trainers.png").exists()
