"""Each release, with the cases that it recorded. write_samples.py says how to add one."""

import json
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from . import cases, cases_b545583

# Stored samples name the classes of `release.extensions`, whatever pytest calls this package.
sys.modules.setdefault("release", sys.modules[__package__])


@dataclass(frozen=True, eq=False)
class Release:
    """Its record is interface{suffix}.jsonl and the folder samples{suffix}.

    Attributes:
        objects: The cases that it pickled whole.
        reproducible: Those that it was the first to store, and that must still be built alike.
        rollouts: Those whose state_dict it stored.
        runs: Functions whose results it stored.
        written: Its other files, by name.
        corrected: The tolerances of outputs that were wrong, and have been corrected since.
    """

    commit: str
    suffix: str
    objects: dict
    reproducible: dict
    rollouts: dict
    runs: dict = field(default_factory=dict)
    written: dict = field(default_factory=dict)
    corrected: dict = field(default_factory=dict)

    @property
    def snapshot(self):
        return Path(__file__).with_name(f"interface{self.suffix}.jsonl")

    @property
    def samples(self):
        return Path(__file__).with_name(f"samples{self.suffix}")

    @property
    def pickles(self):
        return cases.pickle_files(self.objects)

    def interface(self, kind):
        entries = map(json.loads, self.snapshot.read_text("utf-8").splitlines())
        return {name: value for each, name, value in entries if each == kind}

    def load(self, file, **options):
        return cases.load(file, self.samples, **options)


RELEASES = [
    Release(
        "1731133",
        "",
        cases.OBJECTS,
        cases.REPRODUCIBLE,
        cases.ROLLOUTS,
        runs=cases.RUNS,
        # With `step`, it gave the mean of the continuous feedback, which can diverge. These are
        # now the feedback of the sampled plant.
        corrected={"policy_finite_step/2": 5e-3, "policy_planned_system/2": 5e-3},
    ),
    Release(
        "b545583",
        "_b545583",
        cases.OBJECTS | cases_b545583.REPRODUCIBLE | cases_b545583.FITTED,
        cases_b545583.REPRODUCIBLE,
        cases.ROLLOUTS,
        written=cases_b545583.WRITTEN,
    ),
]
EXAMPLES = cases.EXAMPLES | cases_b545583.EXAMPLES


@cache
def example(owner):
    return EXAMPLES[owner]()


def in_each_release(listed):
    """pytest's parameters `release, name`, for each name of `listed(release)`."""
    pairs = [(release, name) for release in RELEASES for name in listed(release)]
    ids = [f"{release.commit}-{name}" for release, name in pairs]
    return {"argnames": ("release", "name"), "argvalues": pairs, "ids": ids}
