"""Files from a sender that hears nothing: frames wait on disk until their block is whole."""
