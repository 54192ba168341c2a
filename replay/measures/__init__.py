"""What a replay is judged by: regret for each campaign, and liquid welfare for the market."""
