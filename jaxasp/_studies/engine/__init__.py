"""The engine that runs batches of trials and adds them up."""
