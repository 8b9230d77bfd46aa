"""Isoniazid preventive therapy in Malawi (Hsieh et al., JAIDS 2020; 85: 643-50)."""
