"""The invertible maps that a flow is made of, as plain functions of tensors."""
