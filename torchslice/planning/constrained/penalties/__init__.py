"""The terms of the augmented Lagrangian, one class for each kind of constraint."""
