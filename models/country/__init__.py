"""TB and HIV in any country, fitted to WHO's and UNAIDS's own files."""
