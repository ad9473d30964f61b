"""What operators do to a cluster, under a load that shows any loss."""
