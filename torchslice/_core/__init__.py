"""What every layer shares: argument checks, numerics, seeds, devices and stored formats."""
