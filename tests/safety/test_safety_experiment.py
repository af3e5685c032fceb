from experiments.runner import execute


def test_the_filter_brings_all_across_and_keeps_them_apart(tmp_path):
    numbers = execute("safety", small=True, out=tmp_path)
    assert [row["arrived"] for row in numbers["swaps"][:2]] == [8, 8]
    rows = [row for row in numbers["swaps"] + numbers["speeds"] if row["method"] != "ORCA"]
    assert 0.5 <= min(row["least_distance"] for row in rows) < 0.55
    assert (tmp_path / "safety.png").exists()
