# bcachectl.
