# On top of `plant`, for an actor with up to ten readings. A smaller network learns as much in a third of the time.
env:
  count: 32
network:
  hidden: [128, 128]
train:
  frames_per_update: {updates: 6000, least: 2, most: 16}
  gamma: 0.98 # an actor follows the noise of a longer sum
  focus: 0 # the weight that suits the budget falls as the policy settles, faster than a focus could follow
  validation: 2
