"""TB transmission in clinics (McCreesh et al., IJTLD 2020; 24: 403-8)."""
