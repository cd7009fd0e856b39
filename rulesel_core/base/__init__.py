"""What every part uses: storage, errors, progress and the machine."""
