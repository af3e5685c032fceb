"""How a flow's maps are chosen from data. A fit enters at `classes`, and then `strategy`."""
