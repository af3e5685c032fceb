"""The stage that trades goals between particles, and the costs by which it does so."""
