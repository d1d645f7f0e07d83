"""Commands as data: where their keys are, how they route and what they tell the policy."""
