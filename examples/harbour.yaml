# An invented game: a customs boat guards two piers, and a long chase leaves it low on fuel.
format: dsg-game/1
name: harbour
leader_actions: [east, west]
follower_actions: [east, west]
feature_names: [cargo, arrest]
features:
  - [[0, -1], [0.7, 0]]
  - [[1, 0], [0, -1]]
theta: [0.6, 0.8]
layers:
  - - name: dusk
      rewards: [[1, -0.7], [-1, 1]]
      transitions:
        - [{fuelled: 1}, {fuelled: 0.4, low on fuel: 0.6}]
        - [[0.5, 0.5], [1, 0]]
  - - name: fuelled
      rewards: [[1, -0.7], [-1, 1]]
    - name: low on fuel
      actions: [east]
      rewards: [[0.5, -0.7], null]
