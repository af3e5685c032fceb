# Only the textbook problems, beside IPOPT.
version: 1
parts: [textbook]
