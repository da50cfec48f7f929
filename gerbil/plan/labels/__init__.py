"""What a file's labels, codes and text say of its columns."""
