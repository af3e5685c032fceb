"""The stand-in keeps CUDA's rules, or the tests that rely on it would prove nothing."""

import pytest
import torch


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
        lambda x: x.numpy(),
    ],
)
def test_it_refuses_what_cuda_refuses(misuse, gpu):
    with pytest.raises((RuntimeError, TypeError), match="device"):
        misuse(torch.ones(3, device=gpu.device))


@pytest.mark.parametrize(
    ("work", "waits", "uploads"),
    [
        (lambda x: x * torch.tensor(2.0) + 1, 0, 0),
        (lambda x: x.sum().item(), 1, 0),
        (lambda x: x[x > 0], 1, 0),
        (lambda x: x.cpu(), 1, 0),
        (lambda x: x.new_tensor([1.0]), 1, 0),
        (lambda x: torch.linalg.eigvalsh(x.diag()), 1, 0),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True), 0, 1),
    ],
)
def test_it_counts_waits_and_uploads(work, waits, uploads, gpu):
    x = torch.ones(3, device=gpu.device)
    with gpu.watch() as log:
        work(x)
    assert (log.waits.total(), log.uploads.total()) == (waits, uploads)


def test_it_counts_launches_and_float64_bytes(gpu):
    x = torch.ones(4, device=gpu.device)
    with gpu.watch() as log:
        (x + x).view(2, 2).mT.double()
    assert (log.launches, log.written, log.float64_share) == (2, 48, 2 / 3)


def test_the_rest_of_the_process_sees_no_accelerator(gpu):
    # A CUDA build names CUDA even on a machine that has no GPU.
    built_for = torch.device("cuda") if torch.backends.cuda.is_built() else None
    assert torch.accelerator.current_accelerator() == built_for
    assert not torch.accelerator.is_available()
