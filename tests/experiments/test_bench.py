import pytest
import torch

from experiments.bench import __main__ as bench
from experiments.bench.harness import check_agreement


def test_the_races_agree_with_their_peers_and_fill_the_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"before\n{bench.START}stale\n{bench.END}after\n", "utf-8")
    races = [name for name, case in bench.CASES.items() if case.__module__.endswith("races")]
    options = [
        "--threads",
        str(torch.get_num_threads()),
        "--out",
        str(tmp_path),
        "--docs",
        str(page),
    ]
    bench.main(["--small", *options, "--only", *races])
    table = (tmp_path / "table.md").read_text("utf-8")
    assert table.count("× faster") == 8
    assert page.read_text("utf-8") == f"before\n{bench.START}{table}{bench.END}after\n"


def test_a_peer_that_disagrees_stops_the_run():
    bench.check_device(torch.device("cpu"))
    with pytest.raises(RuntimeError, match="differs from that of POT"):
        check_agreement("POT", 1.0, 1.01)
