"""Changes one step of the paper's Algorithm 1, and compares the result with the original on the same games."""

import dsg


class ShrinkingMargin(dsg.OptimisticLearner):
    """Calls GetPolicy with a margin that shrinks with each episode. Update is the original."""

    planned_episode = 0

    def commit(self, state, episode):
        if episode != self.planned_episode:
            self.policy = dsg.get_policy(self.game, self.version_space, epsilon=0.5 / episode)
            self.planned_episode = episode
        return self.policy.get_commitment(state)


if __name__ == "__main__":
    print(dsg.sweep("random:layers=1-2,p=3", ["optimistic", ShrinkingMargin], epsilon="fixed", episodes=50, seeds=10))
