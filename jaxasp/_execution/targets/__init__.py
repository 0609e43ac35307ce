"""From LLVM's text to code that XLA can call."""
