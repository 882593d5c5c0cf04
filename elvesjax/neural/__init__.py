"""The neural posterior estimator: bank, network, training and checkpoints."""
