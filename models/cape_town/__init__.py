"""Post-treatment follow-up in Cape Town (Marx et al., Lancet Glob Health 2020)."""
