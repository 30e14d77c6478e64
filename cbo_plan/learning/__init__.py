"""Trains networks by PPO, on any batch of simulated worlds."""
