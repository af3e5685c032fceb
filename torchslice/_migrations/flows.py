"""Version 1 pickled a flow as one fixed series of tables. They become the stages of one chain."""

from __future__ import annotations

from typing import Any

from torchslice.flow.schema import VERSION_1_TABLES, pop_version_1_stages


def upgrade_pickle(attributes: dict[str, Any]) -> None:
    buffers = attributes["_buffers"]
    tables = {name: buffers.pop(name) for name in VERSION_1_TABLES}
    layout, stages = ([], {}) if attributes["converged"] is None else pop_version_1_stages(tables)
    buffers.update(stages, class_means=None)
    attributes.update(_layout=layout, _classes={}, _names=[None, None, None])
    attributes.update(shortest=None, progress=False)
