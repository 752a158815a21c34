package zone

const maxString = 255

// PackTXT gives the RDATA of a TXT record that holds the raw bytes of value,
// split into strings of 255.
func PackTXT(value string) []byte {
	rdata := make([]byte, 0, len(value)+len(value)/maxString+1)
	for {
		size := min(len(value), maxString)
		rdata = append(append(rdata, byte(size)), value[:size]...)
		if value = value[size:]; value == "" {
			return rdata
		}
	}
}

// JoinTXT gives the raw value of a TXT record: its strings with nothing between them.
func JoinTXT(rdata []byte) string {
	if len(rdata) > 0 && int(rdata[0]) == len(rdata)-1 {
		return string(rdata[1:])
	}
	value := make([]byte, 0, len(rdata))
	for len(rdata) > 0 {
		end := min(1+int(rdata[0]), len(rdata))
		value, rdata = append(value, rdata[1:end]...), rdata[end:]
	}
	return string(value)
}
