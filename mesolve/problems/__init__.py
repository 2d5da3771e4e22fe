"""Internal: each question as named outputs on one state space, with the states that they depend on."""
