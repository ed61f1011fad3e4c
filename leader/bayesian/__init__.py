"""The `posterior` learner: Bayesian inference of the follower's model, and commitment search under the posterior.

learner                                 the learner and its serializable state
observations                            standardized features and batches of observed responses
followers                               the interfaces of follower models, and weighted-sample arithmetic
best_response_models, logit_models      each model's prior, likelihood and description
smc, gibbs, laplace                     posteriors over one model's parameters
model_averaging, changepoints           posteriors over the model and over the last change point
history_features, memory                followers with a memory: their features, posterior and schedule search
floor                                   the fallback to the maximin policy
summary                                 the reported belief and the goodness-of-fit test
search                                  the value and information gain of a commitment
tabular_search, tabular_candidates      commitment search in tabular games
coverage_search, robust_coverage        commitment search in coverage games
"""
