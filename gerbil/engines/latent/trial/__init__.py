"""The stage that moves a trial's dropouts toward the reference arm."""
