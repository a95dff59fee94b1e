"""From an agent and today's holdings to target weights and a list of trades."""
