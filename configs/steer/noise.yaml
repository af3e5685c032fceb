# dx = u dt + 0.5 dW. Each point's input depends on its own state alone, and only the law arrives.
# With no `steps`, they shorten towards the horizon as the target's detail needs.
version: 1
noise: 0.5
keep: 4
