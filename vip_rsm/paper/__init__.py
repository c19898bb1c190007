"""The paper's map: techniques, forward models, likelihood and chain."""
