# Everything runs in this process.
name: local
