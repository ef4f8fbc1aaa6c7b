"""Who takes part: invitations, handshakes and leave-taking."""
