gradient: pathwise
gamma: 0.9  # discount per decision
radius: auto  # Wasserstein radius, as a return per decision; auto is chosen on validation rows
trust: auto  # share of the return forecasts that is believed, 0 to 1; auto as for the radius
reward: net  # or log
width: 32
batch_size: 64
learning_rate: 0.008
