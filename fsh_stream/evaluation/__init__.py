"""Walk-forward scores of the processor beside baselines. See docs/evaluation.md."""
