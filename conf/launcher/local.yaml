name: local
jobs: auto  # As many at once as the cores allow.
