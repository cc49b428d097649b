"""The diagnostics of a result: which checks failed, and whether a conclusion is at stake."""
