"""The risk model: a Bayesian logit model of the attacker, fitted to patrol and incident logs."""
