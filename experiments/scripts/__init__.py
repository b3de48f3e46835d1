"""Programs as people write them for `torch.optim.LBFGS`, each taking the class to use."""
