from experiments.runner import execute


def test_small_run_meets_the_accuracy_targets(tmp_path):
    numbers = execute("color_benchmark", small=True, out=tmp_path)
    (ours,) = numbers["methods"]
    assert ours["distance_left_%"] <= 2
    assert ours["sky_roughness"] < 7
    assert all(row["mean_difference_in_levels"] <= 2 for row in numbers["exported_table"])
    assert (tmp_path / "comparison.jpg").exists()
