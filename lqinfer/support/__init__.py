"""What every layer needs: argument checks, labels, files, threads and saved forms."""
