# Only the parts that are timed.
version: 1
parts: [speed, replays]
