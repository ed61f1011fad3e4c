"""The `Welcome` message for a game. It is separate from `leader.session`, which is slow to import."""

from protocol.messages import PROTOCOL_VERSION, Welcome
from scenarios.model.game import StackelbergGame


def create_welcome(game: StackelbergGame, run_id: str, episodes: int | None) -> Welcome:
    """Describe `game` to a follower, without the leader's rewards, the transitions or θ."""
    return Welcome(
        protocol=PROTOCOL_VERSION,
        run=run_id,
        follower_actions=list(game.follower_actions),
        episodes=episodes,
        game=game.name,
        feature_names=list(game.feature_names),
        horizon=game.horizon,
        **game.get_public_fields(),
    )
