"""The game model: game types, payoffs, response models and the rules of play."""
