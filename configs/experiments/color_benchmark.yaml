version: 1
peers: [python-color-transfer, color-matcher]
repeats: 5
directions: 96
megapixels: 24

small:
  peers: []
  repeats: 1
  directions: 6
  megapixels: 0
