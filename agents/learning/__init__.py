"""The actor-critic: its settings, networks and updates, and the agent that it deploys."""
