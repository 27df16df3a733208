"""Does a front end help a frozen classifier in the dark? See docs/recognition.md."""
