# On top of `continuous`, for a robot whose episode ends when it falls. Copy these lines to the recipe of your own.
loss:
  kappa: 0.01 # so that the large errors of a fall do not drown those of a gait
network:
  critics: 2
train:
  multistep: 3 # shows a fall in time
  multistep_until: 0.33 # later, it would hold the actor to the noisy gait that collected the data
  pessimism_from: 0.33 # earlier, clipped double Q would keep it standing still
  bold_focus: false # just past the budget it sprints, which is another gait
