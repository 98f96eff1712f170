"""Speed against PyTorch baselines, as ratios taken in one run."""
