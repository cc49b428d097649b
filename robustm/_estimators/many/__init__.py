"""The result of `rlm_many`.

`shared` and `separate` answer the same few questions, for responses that shared information and
for those that did not. `record` labels the answers, and `results` is what users see.
"""
